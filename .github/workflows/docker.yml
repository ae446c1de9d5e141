name: Docker

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  image:
    runs-on: ubuntu-24.04
    timeout-minutes: 45
    steps:
      - uses: actions/checkout@v4
      - name: Build the image
        run: docker build --file docker/Dockerfile --tag vsi_fenicsx .
      - name: Run the demos into a mounted folder
        run: |
          mkdir mounted
          docker run --rm --shm-size=1g --user "$(id -u):$(id -g)" \
            --volume "$PWD/mounted:/work" vsi_fenicsx
          find mounted/output -type f -size +0 | grep .
      - uses: actions/upload-artifact@v4
        with:
          name: demo-output
          path: mounted/output
