/** What the gateway needs of a log. No request's URL or headers go there, since they may hold a token. */
export interface Log {
  info(fields: object, message: string): void;
  warn(fields: object, message: string): void;
  error(fields: object, message: string): void;
}
