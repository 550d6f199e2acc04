# This file has not been built: see docs/limits.md.
FROM mambaorg/micromamba:2
USER root
ENV PATH=/opt/conda/bin:$PATH
# On Linux pip's PyTorch brings gigabytes of CUDA, so the CPU's build comes from conda-forge.
# --build-arg DEVICE=cuda leaves PyTorch to pip.
ARG DEVICE=cpu
RUN case "$DEVICE" in \
        cpu) set -- "pytorch<2.15" "pytorch=*=cpu*" "torchvision=*=cpu*" ;; \
        cuda) set -- ;; \
        *) echo "error: DEVICE=$DEVICE must be cpu or cuda." >&2 && exit 1 ;; \
    esac \
    && micromamba install --yes --name base --channel conda-forge python=3.14 pip "$@" \
    && micromamba clean --yes --all --force-pkgs-dirs \
    && useradd --create-home --uid 1000 airfc
COPY pyproject.toml README.md LICENSE /source/
COPY conf /source/conf
COPY src /source/src
RUN pip install --no-cache-dir /source && rm -r /source
USER airfc
WORKDIR /home/airfc
ENTRYPOINT ["airfc-train"]
CMD ["mode=distributed", "ris.L=5"]
