name: hdf5
summary: For studies as HDF5 files.
extra: hdf5
python:
  - h5py==3.16.0
prune: [h5py/tests]
