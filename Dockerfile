# CUDA's runtime and compiler come as wheels and the host lends its driver, so no CUDA base
# image is needed, and the same image runs without a GPU.
FROM debian:bookworm-slim AS base
RUN apt-get update && apt-get install -y --no-install-recommends python3 && rm -rf /var/lib/apt/lists/*

FROM base AS build
RUN apt-get update && apt-get install -y --no-install-recommends g++ python3-venv
ARG EXTRAS=cuda12,h5,plot,cluster
COPY pyproject.toml build_kernels.py README.md /source/
COPY kernels /source/kernels
COPY src /source/src
RUN python3 -m venv /opt/voxwarp && /opt/voxwarp/bin/pip install --no-cache-dir "/source[$EXTRAS]"
# A failed compile would otherwise leave an image that silently runs on NumPy.
RUN /opt/voxwarp/bin/voxwarp doctor --device cpu && /opt/voxwarp/bin/voxwarp shims /opt/voxwarp/afni
# ANTs' name is left off PATH, since a pipeline's image may hold the real program.
RUN /opt/voxwarp/bin/voxwarp shims --ants /opt/voxwarp/ants && rm /opt/voxwarp/ants/3d*
# A new container has no kernel cache, so the CUDA kernels are compiled now. That needs no GPU.
RUN /opt/voxwarp/bin/python -m voxwarp.backends.cuda.precompile

FROM base
COPY --from=build /opt/voxwarp /opt/voxwarp
RUN useradd --create-home --uid 1000 voxwarp
ENV PATH=/opt/voxwarp/bin:/opt/voxwarp/afni:$PATH
ENV NVIDIA_DRIVER_CAPABILITIES=compute,utility
USER voxwarp
WORKDIR /data
CMD ["voxwarp", "doctor"]
