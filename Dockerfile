# VISTA and Ray, for every node of a cluster. Pass --build-arg ACCELERATOR=cuda for GPU nodes.
FROM python:3.11-slim
ARG ACCELERATOR=cpu

# KubeRay's probes call wget, and Triton builds its launchers with a C compiler.
RUN apt-get update \
    && apt-get install --yes --no-install-recommends gcc libc6-dev wget \
    && rm -rf /var/lib/apt/lists/*

# The list is complete. Resolving it would bring in a second, clashing build of FBGEMM.
COPY requirements/${ACCELERATOR}.txt /opt/vista/requirements.txt
RUN pip install --no-cache-dir --no-deps --requirement /opt/vista/requirements.txt

COPY pyproject.toml README.md LICENSE /opt/vista/
COPY configs /opt/vista/configs
COPY vista /opt/vista/vista
RUN pip install --no-cache-dir --no-deps /opt/vista

# GKE mounts the node's driver here, and leaves it to the image to look. NVIDIA's container toolkit
# puts it on the usual paths.
ENV LD_LIBRARY_PATH=/usr/local/nvidia/lib64 PATH=${PATH}:/usr/local/nvidia/bin

RUN useradd --create-home --uid 1000 ray
USER 1000
WORKDIR /home/ray
ENV RAY_USAGE_STATS_ENABLED=0
CMD ["vista", "--help"]
