# Build from the repository's root: docker build -f docker/Dockerfile -t fastr-spark .
FROM python:3.11-slim-bookworm
WORKDIR /opt/fastr
COPY .ci/install-system .ci/
RUN bash .ci/install-system && rm -rf /var/lib/apt/lists/*
COPY . .
RUN PIP_NO_CACHE_DIR=1 make install EXTRAS=spark,demo
ENV PATH=/opt/fastr/.venv/bin:$PATH \
    PYSPARK_PYTHON=/opt/fastr/.venv/bin/python \
    SPARK_HOME=/opt/fastr/.venv/lib/python3.11/site-packages/pyspark
CMD ["fastr-spark", "--help"]
