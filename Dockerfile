FROM python:3.11.14-slim-bookworm AS build
WORKDIR /build
COPY . .
RUN python -m venv /opt/apportion \
    && /opt/apportion/bin/pip install --quiet --no-cache-dir --constraint constraints.txt ".[dask,postgres]"

FROM python:3.11.14-slim-bookworm
COPY --from=build /opt/apportion /opt/apportion
RUN install --directory --owner 10001 --group 10001 /data
# The user cannot write beside the code, so the compiled simulator is cached on the volume.
ENV PATH=/opt/apportion/bin:$PATH \
    NUMBA_CACHE_DIR=/data/numba \
    APPORTION_DATABASE_URL=sqlite:////data/apportion.sqlite3 \
    APPORTION_HOST=0.0.0.0 \
    APPORTION_PORT=8000
USER 10001:10001
WORKDIR /data
VOLUME /data
EXPOSE 8000
HEALTHCHECK --interval=30s --timeout=5s --start-period=30s \
    CMD ["python", "-P", "-m", "app.health_check"]
CMD ["apportion", "serve"]
