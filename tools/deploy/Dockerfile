# From the repository's root: docker build -f tools/deploy/Dockerfile -t alea .
FROM rust:1.95-bookworm AS build
WORKDIR /source
COPY . .
RUN cargo build --release --locked -p alea-cli

FROM debian:bookworm-slim
RUN useradd --system --uid 10001 alea && install -d -o alea -g alea -m 0700 /var/lib/alea
COPY --from=build /source/target/release/alea /usr/local/bin/alea
USER alea
WORKDIR /var/lib/alea
ENTRYPOINT ["alea"]
