FROM python:3.11-slim
WORKDIR /build
COPY pyproject.toml constraints.txt README.md ./
COPY core core
COPY services services
COPY node_agent node_agent
COPY coordinator coordinator
COPY cli cli
RUN pip install --no-cache-dir --constraint constraints.txt .
RUN useradd --uid 10001 --create-home cellcache && install -d -o cellcache /state
COPY deploy/sites.csv /etc/cellcache/sites.csv
USER 10001
WORKDIR /state
ENV OPENBLAS_NUM_THREADS=1
ENTRYPOINT ["cellcache"]
