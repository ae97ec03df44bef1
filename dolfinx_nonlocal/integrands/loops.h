/* Loops over bonds around FFCx's function for one point, which is FACTORS.

   Its inputs are NX values at x, NY at y, NZ of the offset and NC constants, and it gives ND
   factors. Arrays have a row for each of those. */

#define NIN (NX + NY + NZ + NC + 1)
#define UNROLLED _Pragma("GCC unroll 4096") for

/* A bond that does not count may have any values, and NaN times 0 is NaN. A branch would keep the
   loops from vectorising. */
static inline double only_if(int counts, double value)
{
  union { double number; int64_t bits; } result = {value};
  result.bits &= -(int64_t)counts;
  return result.number;
}

#ifndef DENSE

/* The weighted factors of n bonds. The rows of z are `zs` apart. */
void loop(long n, const double* restrict x, const double* restrict y, const double* restrict z,
          long zs, const double* restrict constants, const double* restrict weights,
          double* restrict out)
{
#pragma GCC ivdep
  for (long k = 0; k < n; k++)
  {
    double in[NIN], factors[ND] = {0};
    UNROLLED (int j = 0; j < NX; j++) in[j] = x[j * n + k];
    UNROLLED (int j = 0; j < NY; j++) in[NX + j] = y[j * n + k];
    UNROLLED (int j = 0; j < NZ; j++) in[NX + NY + j] = z[j * zs + k];
    UNROLLED (int j = 0; j < NC; j++) in[NX + NY + NZ + j] = constants[j];
    FACTORS(factors, 0, in, 0, 0, 0, 0);
    UNROLLED (int j = 0; j < ND; j++)
      out[j * n + k] = only_if(weights[k] != 0, weights[k] * factors[j]);
  }
}

#else

/* For the runs of DENSE slots that begin at `firsts`, the sums of the weighted factors over a ball.
   The rows x[j] and y[j] are fields on a tile, and `inside` is 1 where that has a point. */
void loop(long runs, const int64_t* restrict firsts, const double* const* restrict x,
          const double* const* restrict y, const double* restrict inside, long offsets,
          const int64_t* restrict jumps, const double* restrict z,
          const double* restrict constants, const double* restrict weights, double* restrict out,
          long slots)
{
  for (long run = 0; run < runs; run++)
  {
    double sums[ND][DENSE] = {{0}};
    const long first = firsts[run];
    for (long p = 0; p < offsets; p++)
    {
      const long other = first + jumps[p];
#pragma GCC ivdep
      for (long k = 0; k < DENSE; k++)
      {
        double in[NIN], factors[ND] = {0};
        UNROLLED (int j = 0; j < NX; j++) in[j] = x[j][first + k];
        UNROLLED (int j = 0; j < NY; j++) in[NX + j] = y[j][other + k];
        UNROLLED (int j = 0; j < NZ; j++) in[NX + NY + j] = z[j * offsets + p];
        UNROLLED (int j = 0; j < NC; j++) in[NX + NY + NZ + j] = constants[j];
        FACTORS(factors, 0, in, 0, 0, 0, 0);
        UNROLLED (int j = 0; j < ND; j++)
          sums[j][k] += only_if(inside[other + k] != 0, weights[p] * factors[j]);
      }
    }
    for (int j = 0; j < ND; j++)
      for (long k = 0; k < DENSE; k++)
        out[j * slots + first + k] = sums[j][k];
  }
}

#endif
