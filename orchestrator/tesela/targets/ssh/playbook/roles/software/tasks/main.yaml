- name: installed software
  ansible.builtin.find:
    paths: "/opt/tesela/{{ tesela_name }}"
    file_type: directory
  register: present

- ansible.builtin.include_tasks: unpack.yaml
  vars:
    folder: "/opt/tesela/{{ tesela_name }}/{{ item }}"
  loop: "{{ tesela_software | difference(present.files | map(attribute='path') | map('basename')) }}"
