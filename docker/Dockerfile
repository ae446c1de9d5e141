# From the repository's root:
#   docker build --file docker/Dockerfile --tag vsi_fenicsx .
#   docker run --rm --user "$(id -u):$(id -g)" --volume "$PWD:/work" vsi_fenicsx
FROM dolfinx/dolfinx:v0.11.0

# .dockerignore lists what this copies.
COPY . /opt/vsi_fenicsx
RUN bash /opt/vsi_fenicsx/docker/install.sh

WORKDIR /work
ENTRYPOINT ["bash", "/opt/vsi_fenicsx/docker/entrypoint.sh"]
