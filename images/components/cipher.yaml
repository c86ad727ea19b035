name: cipher
summary: SQLCipher, for a site whose policy has `encrypt_index`.
python:
  - sqlcipher3==0.6.4
strip: ["*.so"]
