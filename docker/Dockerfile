# From the repository's root:
#   docker build --file docker/Dockerfile --tag vsi_fenicsx .
#   docker run --rm --shm-size=1g --user "$(id -u):$(id -g)" --volume "$PWD:/work" vsi_fenicsx
FROM dolfinx/dolfinx:v0.11.0

# The base ends both lists with a colon. That empty entry means the working folder, so a mounted
# numpy.py would be imported. This turns it into a folder that never exists.
ENV PYTHONPATH=${PYTHONPATH}/nonexistent \
    LD_LIBRARY_PATH=${LD_LIBRARY_PATH}/nonexistent

# .dockerignore lists what this copies.
COPY . /opt/vsi_fenicsx
RUN bash /opt/vsi_fenicsx/docker/install.sh

WORKDIR /work
ENTRYPOINT ["bash", "/opt/vsi_fenicsx/docker/entrypoint.sh"]
