FROM python:3.11-slim
WORKDIR /build
COPY pyproject.toml constraints.txt README.md ./
COPY core core
COPY services services
COPY node_agent node_agent
COPY coordinator coordinator
COPY cli cli
RUN pip install --no-cache-dir --constraint constraints.txt .
# A named volume takes its owner from the folder that it is mounted on.
RUN useradd --uid 10001 cellcache && install -d -o cellcache /state /cluster /operator
USER 10001
WORKDIR /state
ENV OPENBLAS_NUM_THREADS=1 NUMBA_CACHE_DIR=/tmp/numba MPLCONFIGDIR=/tmp/matplotlib
ENTRYPOINT ["cellcache"]
