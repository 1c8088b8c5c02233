#!/bin/sh
# The first process of the node's namespaces: when it ends, so does every container and mount.
set -eu
work=$1

mount -t proc proc /proc
for folder in /run /var/lib /var/log; do
    mount -t tmpfs tmpfs $folder
done
mount --make-rshared /
hostname real
ip link set lo up
ip address add "$2/32" dev lo

containerd --config "$work/containerd.toml" &
until ctr version >/dev/null 2>&1; do sleep 0.1; done
for archive in "$work"/images/*.tar; do
    ctr --namespace k8s.io images import "$archive"
done
touch "$work/node-prepared"

until [ -f "$work/kubeconfig" ]; do sleep 0.1; done
"$work/kubelet" --config "$work/kubelet.json" --kubeconfig "$work/kubeconfig" --node-ip "$2"
