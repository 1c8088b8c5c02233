# Any Debian-like image with Python 3.11 or later and its venv module will do.
ARG BASE=python:3.13-slim

FROM ${BASE} AS build
# For builds behind a package mirror.
ARG PIP_INDEX_URL
ARG PIP_CERT
ENV PIP_NO_CACHE_DIR=1 PIP_DISABLE_PIP_VERSION_CHECK=1
WORKDIR /source
COPY requirements.txt requirements-build.txt ./
# Two environments, so that neither pip nor the build backend ends up in the image.
RUN python3 -m venv /opt/build \
 && python3 -m venv --without-pip /opt/swarmbid \
 && /opt/build/bin/pip install --quiet --require-hashes -r requirements-build.txt \
 && /opt/build/bin/pip --python /opt/swarmbid/bin/python install --quiet --require-hashes -r requirements.txt
COPY pyproject.toml README.md ./
COPY operator operator
RUN /opt/build/bin/pip wheel --quiet --no-deps --no-build-isolation --wheel-dir /wheels . \
 && /opt/build/bin/pip --python /opt/swarmbid/bin/python install --quiet --no-deps /wheels/*.whl

FROM ${BASE}
COPY --from=build /opt/swarmbid /opt/swarmbid
ENV PATH=/opt/swarmbid/bin:/usr/local/bin:/usr/bin:/bin PYTHONUNBUFFERED=1 PYTHONDONTWRITEBYTECODE=1
USER 65532:65532
EXPOSE 8080
ENTRYPOINT ["swarmbid"]
