# One image for the API, the head and the workers: Ray needs the same versions on every node.
FROM python:3.11-slim-bookworm AS build
ENV VIRTUAL_ENV=/opt/invgft
WORKDIR /src
COPY pyproject.toml README.md LICENSE requirements-dev.txt ./
COPY docker/constraints.txt docker/
COPY solver solver
COPY workers workers
COPY service service
RUN python -m venv "$VIRTUAL_ENV" \
    && "$VIRTUAL_ENV/bin/pip" install --no-cache-dir ".[plot,xlsx,hdf5,delta,postgres]" \
        --constraint requirements-dev.txt --constraint docker/constraints.txt

FROM python:3.11-slim-bookworm
RUN useradd --uid 10001 --create-home invgft \
    && install -d -o invgft -g invgft /var/lib/invgft /var/cache/invgft /datasets
COPY --from=build /opt/invgft /opt/invgft
# The kernels fit the processor that compiles them, so the first start does that in the
# background, unless `invgft compile` has run on that machine.
ENV PATH=/opt/invgft/bin:$PATH \
    INVGFT_CACHE_DIR=/var/cache/invgft \
    INVGFT_DATA_DIR=/var/lib/invgft \
    INVGFT_HOST=0.0.0.0 \
    INVGFT_PORT=8000
USER 10001
WORKDIR /home/invgft
EXPOSE 8000
HEALTHCHECK --interval=10s --timeout=5s --start-period=1m \
    CMD python -c "from http.client import HTTPConnection as To; api = To('127.0.0.1', $INVGFT_PORT); api.request('GET', '/readyz'); exit(api.getresponse().status != 200)"
ENTRYPOINT ["invgft"]
CMD ["serve"]
