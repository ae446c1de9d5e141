name: Bug report
description: A crash, an unclear error or a wrong equation
body:
  - type: textarea
    id: happened
    attributes:
      label: What you ran, and what happened
      description: >-
        Give the command or script, its whole output, and what you expected. `VSI_DEBUG=1` adds a
        traceback. If the data cannot be shared, add the output of `vsi inspect DATA`.
    validations:
      required: true
  - type: textarea
    id: doctor
    attributes:
      label: Output of `vsi doctor`
      description: >-
        Start it as you started the run that failed, such as `mpirun -n 4 vsi doctor`. It prints
        the paths of Python, DOLFINx and the cache, which may hold your user name.
      render: text
    validations:
      required: true
  - type: dropdown
    id: origin
    attributes:
      label: Where your DOLFINx comes from
      options:
        - make setup, or the dolfinx extra
        - conda
        - Spack
        - Docker
        - Another build
