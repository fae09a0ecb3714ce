# Untested. From the project's root: docker build -f config/Dockerfile -t mcx-gateway .
FROM rust:1.95-bookworm AS build
WORKDIR /src
COPY Cargo.toml Cargo.lock README.md ./
COPY benches benches
COPY src src
RUN cargo install --locked --path . --root /out

FROM debian:bookworm-slim
RUN useradd --system mcx-gateway && install -d -o mcx-gateway -m 700 /var/lib/mcx-gateway
COPY --from=build /out/bin/mcx-gateway /usr/bin/
USER mcx-gateway
ENV MCX_STATE_DIR=/var/lib/mcx-gateway MCX_LOG_FORMAT=json
VOLUME /var/lib/mcx-gateway
ENTRYPOINT ["mcx-gateway"]
CMD ["run"]
