# The conda route: Python, the compilers, MPI, HDF5, PETSc and SLEPc come from conda-forge.
# Sourced by ./run and by tools/build-environment, with $home set.

prefix=$home/conda
duration="about 5 minutes"

activate() {
    export PATH=$prefix/bin:$PATH PETSC_DIR=$prefix SLEPC_DIR=$prefix
    # PyOP2 knows a compiler by the first word of its --version, and so not x86_64-conda-...-cc.
    export OMPI_CC=gcc OMPI_CXX=g++
    # Unlike a venv, this Python would prefer the packages in ~/.local to its own.
    export PYTHONNOUSERSITE=1
    unset PETSC_ARCH VIRTUAL_ENV
}

check_route() {
    [ -e "$home/done/system" ] || conda_program >/dev/null ||
        fail "The conda route needs micromamba, mamba or conda on the path." \
            "Install one of them, or set FD_QI_BUILD=apt."
}

build_system() {
    local series=${petsc_version%.*}
    local packages=(
        python=3.12 pip "petsc=$series.*=real_*" "slepc=$series.*=real_*" openmpi
        # GCC 15 miscompiles some kernels; see fd_qi/runtime/compiler.py.
        gcc=14 gxx=14 gfortran=14 conda-gcc-specs pkg-config make
        # Gmsh and VTK link to these.
        libgl libglu fontconfig xorg-libx11 xorg-libxcursor xorg-libxext xorg-libxfixes
        xorg-libxft xorg-libxinerama xorg-libxrender
    )
    # A .condarc may pin or add packages. It is still read, for its mirrors and its proxy.
    local options=(--no-pin)
    if [[ $("$(conda_program)" create --help 2>&1) == *--no-default-packages* ]]; then
        options+=(--no-default-packages) # the programs that lack this flag add none
    fi
    rm -rf "$prefix" # An interrupted transaction cannot be continued. Its downloads are kept.
    "$(conda_program)" create --yes --prefix "$prefix" "${options[@]}" \
        --override-channels --channel conda-forge "${packages[@]}"
}

provide_petsc() { :; }

provide_slepc() { :; }

# Run a command that compiles against PETSc and HDF5.
with_libraries() {
    HDF5_DIR=$prefix "$@"
}
