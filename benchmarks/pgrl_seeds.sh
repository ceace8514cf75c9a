#!/bin/sh
# `pgrl` with its default settings, on seeds that played no part in choosing them.
# Usage: sh benchmarks/pgrl_seeds.sh DATA [CASE...], from the repository's root. Finished cells are skipped.
set -eu
data=$1
shift
[ $# -gt 0 ] || set -- down left right up yes digits

ultrasonic() {
  pgrl-mm benchmark --config datasets/speech-commands/cpu.toml --data "$data/speech_commands" --defenses pgrl \
    --attacks ultrasonic --target "$1" --seeds "$2" --poison-rates "$3" --out "benchmarks/results/pgrl-ultrasonic-$1"
}

for case; do
  case $case in
    down) ultrasonic down 15 0.05,0.003 ;;
    left) ultrasonic left 16 0.05,0.003 ;;
    right) ultrasonic right 17 0.05,0.003 ;;
    up) ultrasonic up 18 0.05 ;;
    yes) ultrasonic yes 19 0.05 ;;
    digits)
      pgrl-mm benchmark --modality image --defenses pgrl --attacks pattern --seeds 15,16,17 \
        --out benchmarks/results/pgrl-digits
      ;;
    *) echo "Unknown case $case" >&2 && exit 2 ;;
  esac
done
