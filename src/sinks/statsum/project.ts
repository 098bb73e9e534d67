// Apart from wire.ts, so that checking an option loads no sink.
export const PROJECT_NAME = /^[\w-]{1,128}$/;
