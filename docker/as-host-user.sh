#!/bin/sh
# as-host-user.sh OUT OWN_FILE STARTED COMMAND...
# Runs COMMAND as the host's user, able to write in the folder OUT. That user is PREMA_USER, or else the owner
# of OUT, or else, if root owns OUT, the owner of OWN_FILE. STARTED is a file written as the container started.
set -eu
out=$1 own_file=$2 started=$3
shift 3
[ "$(id -u)" = 0 ] || exec "$@"  # `docker compose run --user` has chosen already

out_uid=$(stat -c %u "$out")
if [ -n "${PREMA_USER:-}" ]; then
  user=$PREMA_USER
elif [ "$out_uid" != 0 ]; then
  user=$(stat -c %u:%g "$out")
else
  user=$(stat -c %u:%g "$own_file")
fi
if ! printf '%s\n' "$user" | grep -Eqx '[0-9]+(:[0-9]+)?'; then
  echo "PREMA_USER must be a numeric user and group, such as 1000:1000, not '$user'." >&2
  exit 2
fi
uid=${user%:*} gid=${user#*:}

capabilities=-all
if [ "$out_uid" = 0 ]; then
  if [ -z "$(ls -A "$out")" ] && [ -z "$(find "$started" -newer "$out")" ]; then
    # Docker has just made the folder for this container, as root.
    chown "$uid:$gid" "$out"
  else
    # The folder was there before, so it stays root's. Only the files written in it are the user's.
    capabilities=-all,+dac_override
  fi
fi
exec setpriv --reuid "$uid" --regid "$gid" --clear-groups \
  --inh-caps "$capabilities" --ambient-caps "$capabilities" -- "$@"
