# The apt route: the compilers, MPI and HDF5 come from Debian or Ubuntu, and pip builds PETSc and
# SLEPc. Sourced by ./run and by tools/build-environment, with $home set.

prefix=$home/venv
duration="10 to 25 minutes"

activate() {
    export VIRTUAL_ENV=$prefix PATH=$prefix/bin:$PATH
    unset PETSC_DIR PETSC_ARCH SLEPC_DIR
}

check_route() {
    command -v apt-get >/dev/null ||
        fail "Firedrake was not found, and building it needs micromamba, mamba, conda or apt." \
            "Put one of the first three on the path, or install Firedrake with SLEPc as in" \
            "https://www.firedrakeproject.org/install.html and activate that environment."
    local package packages=(
        build-essential gfortran pkg-config zlib1g-dev openmpi-bin libopenmpi-dev libopenblas-dev
        libhdf5-openmpi-dev libmumps-ptscotch-dev libptscotch-dev libscalapack-openmpi-dev
        libgl1 libglu1-mesa libxcursor1 libxft2 libxinerama1 libxrender1 # Gmsh links to these
    )
    # Debian's own Python ships its headers and its venv module separately.
    if [[ $(python3 -c 'import sys; print(sys.base_prefix)' 2>/dev/null || echo /usr) == /usr ]]; then
        packages+=(python3-dev python3-venv)
    fi
    absent=()
    for package in "${packages[@]}"; do
        [[ $(dpkg-query -Wf '${db:Status-Status}' "$package" 2>/dev/null) == installed ]] ||
            absent+=("$package")
    done
    as_root=()
    [ "$EUID" -eq 0 ] || as_root=(sudo)
    if [ ${#absent[@]} -gt 0 ]; then
        rm -f "$home/done/system"
        echo "To install with ${as_root[*]:+sudo }apt-get: ${absent[*]}"
    fi
}

build_system() {
    if [ ${#absent[@]} -gt 0 ]; then
        "${as_root[@]}" apt-get update -q
        "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive \
            apt-get install -qy --no-install-recommends "${absent[@]}"
    fi
    [ -e "$home/done/tools" ] || python3 -m venv "$prefix"
}

provide_petsc() { stage petsc; }

provide_slepc() { stage slepc; }

build_petsc() {
    local hdf5 options
    hdf5=/usr/lib/$(gcc -dumpmachine)/hdf5/openmpi
    options=(
        --with-debugging=0 --with-fortran-bindings=0 --with-x=0 --with-zlib
        "--with-make-np=$(nproc)" {C,CXX,F}OPTFLAGS=-O2
        --with-hdf5-include=/usr/include/hdf5/openmpi
        "--with-hdf5-lib=[$hdf5/libhdf5_hl.so,$hdf5/libhdf5.so]"
        --with-scalapack-lib=-lscalapack-openmpi
        --with-ptscotch-include=/usr/include/scotch
        "--with-ptscotch-lib=[-lptesmumps,-lptscotch,-lptscotcherr,-lesmumps,-lscotch,-lscotcherr]"
        --with-mumps-include=/usr/include
        "--with-mumps-lib=[-ldmumps_ptscotch,-lsmumps_ptscotch,-lmumps_common_ptscotch,-lpord_ptscotch]"
    )
    pip install patchelf # PETSc needs it at the very end of its build.
    # A wheel left in pip's cache would carry the paths of the environment that built it.
    PETSC_CONFIGURE_OPTIONS="${options[*]}" \
        pip install --no-cache-dir --no-build-isolation "petsc==$petsc_version"
}

build_slepc() {
    with_libraries pip install --no-cache-dir --no-build-isolation --no-deps "slepc==$petsc_version"
}

# Run a command that compiles against PETSc and HDF5.
with_libraries() {
    PETSC_DIR=$(python -c 'import petsc; print(petsc.get_petsc_dir())') PETSC_ARCH='' \
        HDF5_PKGCONFIG_NAME=hdf5-openmpi "$@"
}
