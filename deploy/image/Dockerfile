# `build` beside this file makes the context: a static binary, and an empty folder.
FROM scratch
COPY waterbear /waterbear
COPY --chown=65532:65532 data /data
USER 65532:65532
WORKDIR /data
# Nothing is written outside /data, so the root can be read-only.
ENV PATH=/ TMPDIR=/data
EXPOSE 7400 8080 9464
# It asks the process that was started with `--metrics 0.0.0.0:9464`.
HEALTHCHECK --interval=10s --timeout=5s --start-period=60s CMD ["/waterbear", "health"]
ENTRYPOINT ["/waterbear"]
CMD ["--help"]
