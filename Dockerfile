FROM node:24-slim AS build
WORKDIR /source
COPY package.json package-lock.json ./
RUN npm ci --ignore-scripts --no-audit --no-fund
COPY . .
# The result is laid out as a project that has installed respack and zod, which is what the demo is.
RUN npm run prepare \
  && mv node_modules/zod /zod \
  && npm ci --omit=dev --ignore-scripts --no-audit --no-fund \
  && mkdir -p /app node_modules/respack node_modules/.cache \
  && mv package.json dist node_modules/respack/ \
  && mv /zod node_modules/zod \
  && mv node_modules examples/demo /app/

FROM node:24-slim
ENV NODE_ENV=production RESPACK_HOST=0.0.0.0 RESPACK_METRICS_HOST=0.0.0.0
WORKDIR /app
COPY --from=build /app ./
# Compiled TypeScript is kept here, so that only the first workers compile it.
RUN chown 1000:1000 node_modules/.cache
USER 1000:1000
EXPOSE 7777 9464
HEALTHCHECK --interval=10s --timeout=3s --start-period=30s \
  CMD ["node", "-e", "fetch(`http://127.0.0.1:${Number(process.env.RESPACK_METRICS_PORT) || 9464}/readyz`).then((r) => process.exit(r.ok ? 0 : 1), () => process.exit(1))"]
# No shell and no npm in between, so signals reach the primary.
ENTRYPOINT ["node", "node_modules/respack/dist/cli/main.js", "serve"]
CMD ["demo/app.ts"]
