# One image for the client, the scheduler and the workers. From the clone's root:
#   docker build -f deploy/Dockerfile -t dscen .
FROM python:3.11-slim

COPY pyproject.toml README.md /src/
COPY dscen /src/dscen
RUN pip install --no-cache-dir "/src[s3]" && rm -r /src

RUN useradd --create-home --uid 1000 dscen
# Workers keep freed memory for their next chunk; see docs/cluster.md.
ENV MALLOC_TRIM_THRESHOLD_=67108864 MALLOC_MMAP_THRESHOLD_=33554432
USER 1000
WORKDIR /home/dscen
CMD ["dscen", "--help"]
