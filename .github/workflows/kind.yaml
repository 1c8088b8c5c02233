# This workflow is untested.
name: kind

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  kind:
    runs-on: ubuntu-latest
    timeout-minutes: 40
    steps:
    - uses: actions/checkout@v4
    - uses: actions/setup-python@v5
      with:
        python-version: "3.11"
    - uses: actions/setup-go@v5
      with:
        go-version-file: hack/tools/kubernetes/go.mod
        cache-dependency-path: hack/tools/*/go.sum
    - name: Allow the inotify instances that six nodes need
      run: sudo sysctl fs.inotify.max_user_instances=512 fs.inotify.max_user_watches=524288
    - run: make kind
    - if: failure()
      run: kubectl --kubeconfig .kind/kubeconfig get pods,capacities,microserviceapps,events --all-namespaces
    - if: always()
      run: make kind-down
