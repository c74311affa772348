# The node's image holds the program, and no data or keys. From the folder above this one:
#     docker build --file node/Dockerfile --tag proxmesh-node .
ARG BASE_IMAGE=python:3.11-slim
FROM ${BASE_IMAGE}
# The mask leaves new folders open to their group, through which the host's user can remove the results.
ENTRYPOINT ["sh", "-c", "umask 002 && exec proxmesh \"$@\"", "proxmesh"]
# The dependencies come first, under an empty package, so that a change of the code does not install them again.
COPY pyproject.toml /src/
RUN mkdir /src/proxmesh && touch /src/README.md && echo '__version__ = "0"' > /src/proxmesh/__init__.py
RUN ["pip", "install", "--no-cache-dir", "--root-user-action=ignore", "/src[qp,live]"]
COPY README.md /src/
COPY proxmesh /src/proxmesh
RUN ["pip", "install", "--no-cache-dir", "--root-user-action=ignore", "--no-deps", "--force-reinstall", "/src"]
USER 10001:10001
EXPOSE 7001
