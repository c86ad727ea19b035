- name: software taken from the system image
  ansible.builtin.shell: |
    set -e
    rm -rf {{ folder | quote }}.draft
    cp -al {{ original | quote }} {{ folder | quote }}.draft
    sync
    mv {{ folder | quote }}.draft {{ folder | quote }}
