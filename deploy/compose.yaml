# HAProxy with TLS over two servers, with Prometheus and Grafana. docs/deploying.md says how to start it.

x-respack: &respack
  build: ..
  restart: unless-stopped
  # The drain timeout, 20 s, and time for the shutdown hooks.
  stop_grace_period: 30s
  environment:
    DEMO_PASSWORD: ${DEMO_PASSWORD:-}
    RESPACK_PROXY_PROTOCOL: 172.28.0.10

services:
  respack-1: *respack
  respack-2: *respack

  haproxy:
    image: haproxy:lts-alpine
    restart: unless-stopped
    depends_on: [respack-1, respack-2]
    ports: ["127.0.0.1:6380:6380"]
    volumes:
      - ./haproxy.cfg:/usr/local/etc/haproxy/haproxy.cfg:ro
      - ./tls:/usr/local/etc/haproxy/tls:ro
    networks:
      default:
        ipv4_address: 172.28.0.10

  prometheus:
    image: prom/prometheus:v3.5.0
    restart: unless-stopped
    ports: ["127.0.0.1:9090:9090"]
    volumes:
      - ./prometheus.yml:/etc/prometheus/prometheus.yml:ro
      - ../dashboards/alerts.yml:/etc/prometheus/alerts.yml:ro

  grafana:
    image: grafana/grafana:12.1.0
    restart: unless-stopped
    depends_on: [prometheus]
    ports: ["127.0.0.1:3000:3000"]
    volumes:
      - ../dashboards/provisioning:/etc/grafana/provisioning:ro
      - ../dashboards/json:/var/lib/grafana/dashboards/respack:ro

networks:
  default:
    ipam:
      config:
        # The other containers get addresses from ip_range, so none can take the proxy's.
        - subnet: 172.28.0.0/24
          ip_range: 172.28.0.128/25
