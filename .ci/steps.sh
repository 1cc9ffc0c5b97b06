# The steps of .ci/run. They keep their files in $scratch.

step() { printf '\n== %s (at %d s)\n' "$1" "$SECONDS"; }

# Runs two commands at once, prints the first's output last, and fails if either does.
side_by_side() {
    local first second status=0
    $1 >"$scratch/first.log" 2>&1 &
    first=$!
    $2 &
    second=$!
    wait "$second" || { status=1; echo "FAILED: $2"; }
    wait "$first" || { status=1; echo "FAILED: $1" >>"$scratch/first.log"; }
    cat "$scratch/first.log"
    return "$status"
}

install_programs() {
    local missing=() program
    for program in nginx haproxy prometheus chromium curl patch; do
        command -v "$program" >/dev/null || missing+=("$program")
    done
    compgen -G '/usr/lib/postgresql/*/bin/initdb' >/dev/null || missing+=(postgresql)
    # Debian's own Python stands in for the Dockerfile's base image.
    /usr/bin/python3 -c 'import ensurepip' 2>/dev/null || missing+=(python3-venv)
    if ((${#missing[@]})); then
        apt-get update -qq
        DEBIAN_FRONTEND=noninteractive apt-get install -qq --no-install-recommends "${missing[@]}" >/dev/null
    fi
    # Debian has no Traefik, and its nginx is too old for least_time.
    if [[ ! -x $APPORTION_TEST_PROGRAMS/bin/traefik ]]; then
        micromamba create --yes --quiet --prefix "$APPORTION_TEST_PROGRAMS" --channel conda-forge \
            'nginx>=1.31' 'traefik>=3.6'
    fi
}

as_postgres() {
    local programs=(/usr/lib/postgresql/*/bin)
    (cd "$scratch" && runuser --user postgres -- "${programs[-1]}/$1" "${@:2}")
}

start_postgres() {
    local home=$scratch/postgres port
    port=$(.venv/bin/python -c 'import socket; print(socket.create_server(("127.0.0.1", 0)).getsockname()[1])')
    install --directory --owner postgres "$home"
    as_postgres initdb --auth trust --encoding UTF8 --no-locale --no-sync "$home" >/dev/null
    as_postgres pg_ctl start --silent --wait --pgdata "$home" --log "$home/log" \
        --options "-c listen_addresses=127.0.0.1 -p $port -k $home"
    export APPORTION_TEST_DATABASE_URL=postgresql://postgres@127.0.0.1:$port/postgres
}

stop_postgres() {
    if [[ -f $scratch/postgres/postmaster.pid ]]; then
        as_postgres pg_ctl stop --silent --mode immediate --pgdata "$scratch/postgres"
    fi
}

# The public outage histories, request logs and schemas are not in the repository; nothing else may be absent.
run_tests() {
    make test | tee "$scratch/tests.log"
    make test-slow | tee --append "$scratch/tests.log"
    if grep '^SKIPPED' "$scratch/tests.log" | grep -Ev 'shared/(outages|traces|schemas)'; then
        echo "CI allows none of the skips above."
        return 1
    fi
}

# The built wheel, then a git URL, each installed with no extras and run far from the checkout.
check_installs() {
    local checkout=$PWD home=$scratch/user source
    mkdir "$home"
    .venv/bin/python -m venv "$home/venv"
    cd "$home"
    venv/bin/pip wheel --quiet --no-deps "$checkout"
    for source in apportion-*.whl "git+file://$checkout"; do
        echo "Installing $source"
        venv/bin/pip install --quiet --no-compile --constraint "$checkout/constraints.txt" "$source"
        venv/bin/python "$checkout/.ci/smoke.py" venv/bin/apportion
        venv/bin/pip uninstall --quiet --yes apportion
    done
}
