# A stand-in for your own program: it reads the input file and writes beam.out.
{ value[$1] = $2 }
END {
    sag = 5 * value["load"] * value["span"] ^ 4 / (384 * value["modulus"] * value["inertia"])
    printf "largest sag = %.12e m\n", sag > "beam.out"
}
