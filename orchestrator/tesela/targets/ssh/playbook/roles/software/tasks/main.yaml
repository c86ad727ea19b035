- name: installed software
  ansible.builtin.find:
    paths: ["/opt/tesela/{{ tesela_name }}", "{{ tesela_preinstalled }}"]
    file_type: directory
  register: present

- ansible.builtin.include_tasks: "{{ 'link' if original in found else 'unpack' }}.yaml"
  vars:
    found: "{{ present.files | map(attribute='path') | list }}"
    original: "{{ tesela_preinstalled }}/{{ item }}"
    folder: "/opt/tesela/{{ tesela_name }}/{{ item }}"
  loop: "{{ tesela_software }}"
  when: folder not in found
