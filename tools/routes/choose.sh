# Set $route to conda or apt, and load that route. Sourced with $checkout and $home set.

fail() {
    echo "$*" >&2
    exit 1
}

# Print the first of conda-forge's package managers that is on the path.
conda_program() {
    type -P micromamba || type -P mamba || type -P conda
}

begun=
[ ! -d "$home/conda" ] || begun=conda
[ ! -d "$home/venv" ] || begun=apt

if [ -n "${FD_QI_BUILD:-}" ]; then
    route=$FD_QI_BUILD
elif [ -n "$begun" ]; then
    route=$begun
elif conda_program >/dev/null; then
    route=conda
else
    route=apt
fi

[[ $route == conda || $route == apt ]] || fail "FD_QI_BUILD must be conda or apt, not '$route'."
[[ $route == "${begun:-$route}" ]] ||
    fail "FD_QI_BUILD is $route, but the environment in $home is from the $begun route." \
        "Set FD_QI_HOME to a new folder, or delete that one."

source "$checkout/tools/routes/$route.sh"
