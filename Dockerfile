# Runs on the CPU. This file has not been built: see docs/limits.md.
FROM python:3.11-slim
RUN useradd --create-home airfc
COPY pyproject.toml README.md LICENSE /source/
COPY conf /source/conf
COPY src /source/src
RUN pip install --no-cache-dir /source && rm -r /source
USER airfc
WORKDIR /home/airfc
ENTRYPOINT ["airfc-train"]
CMD ["mode=distributed", "ris.L=5", "trainer.accelerator=cpu"]
