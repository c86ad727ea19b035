- name: service user
  ansible.builtin.user:
    name: "{{ tesela_account }}"
    system: true
    home: /nonexistent
    create_home: false
    shell: /usr/sbin/nologin

- name: folders
  ansible.builtin.file:
    path: "{{ item }}/{{ tesela_name }}"
    state: directory
    mode: "0755"
  loop: [/var/lib/tesela, /opt/tesela]
