- name: launcher
  ansible.builtin.copy:
    src: "{{ playbook_dir }}/../host/launch.py"
    dest: "/opt/tesela/{{ tesela_name }}/launch.py"
    mode: "0644"

# Starting a service reloads systemd if need be, so no handler has to.
- name: systemd unit
  ansible.builtin.template:
    src: service.j2
    dest: "/etc/systemd/system/tesela-{{ tesela_name }}@.service"
    mode: "0644"
