- name: no server of the packages' own
  ansible.builtin.shell: |
    set -e
    umask 022
    mkdir -p {{ item[0] | dirname | quote }}
    echo {{ item[1] | quote }} >{{ item[0] | quote }}
  loop: "{{ tesela_restraints }}"

# Ansible's own module needs python3-apt, which a host need not have.
- name: packages installed with apt
  ansible.builtin.shell: |
    set -e
    export DEBIAN_FRONTEND=noninteractive
    apt-get -q update
    apt-get -qy -o DPkg::Lock::Timeout=600 install --no-install-recommends --no-remove {{ tesela_packages | map('quote') | join(' ') }}
  when: tesela_debs | length == 0

- when: tesela_debs | length > 0
  vars:
    archive: "/opt/tesela/{{ tesela_name }}/debs.tar"
  block:
    - name: packages copied
      ansible.builtin.copy:
        src: "{{ tesela_debs }}"
        dest: "{{ archive }}"
        mode: "0600"

    - name: packages installed with dpkg
      ansible.builtin.shell: |
        set -e
        folder=$(mktemp -d)
        trap 'rm -rf "$folder"' EXIT
        tar -xf {{ archive | quote }} -C "$folder"
        rm {{ archive | quote }}
        DEBIAN_FRONTEND=noninteractive dpkg --install "$folder"/*.deb
