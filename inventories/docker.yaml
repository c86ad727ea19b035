# Every service in a container. `tesela up` builds the images that it lacks.
vo: in-containers
target: docker
sites:
  peset:
  la-fe:
  clinic:
    target: local        # processes and containers mix in one VO
