- name: software copied
  ansible.builtin.copy:
    src: "{{ tesela_archives }}/{{ item }}.zip"
    dest: "{{ folder }}.zip"
    mode: "0644"

# The folder gets its name last, so one that is there is whole.
- name: software unpacked
  ansible.builtin.shell: |
    set -e
    umask 022
    rm -rf {{ folder | quote }}.draft
    {{ ansible_python_interpreter | quote }} -m zipfile -e {{ folder | quote }}.zip {{ folder | quote }}.draft
    {{ ansible_python_interpreter | quote }} -m compileall -q -j 0 {{ folder | quote }}.draft
    rm {{ folder | quote }}.zip
    sync
    mv {{ folder | quote }}.draft {{ folder | quote }}
