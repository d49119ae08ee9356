/* The coexistence sweep in hand-tuned C for x86: inlined maths, and finished lanes refilled. The practical limit.
   A cell is 15 floats: those of cell_table in races.py, with exp() taken of the first two. */
#include <immintrin.h>
#include <stdint.h>
#ifdef __AVX512F__
#define W 16
#define SQRT _mm512_sqrt_ps
#define MAX _mm512_max_ps
#else
#define W 8
#define SQRT _mm256_sqrt_ps
#define MAX _mm256_max_ps
#endif
typedef float F __attribute__((vector_size(4 * W)));
typedef int32_t I __attribute__((vector_size(4 * W)));
typedef uint32_t U __attribute__((vector_size(4 * W)));
#define INLINE static inline __attribute__((always_inline))
#define FL(x) __builtin_convertvector(x, F)
#define ALL(x) ((F){0} + (x))
enum { V = 16 };
#define EACH for (int v = 0; v < V; v++)
INLINE F pick(I m, F a, F b) { return (F)((m & (I)a) | (~m & (I)b)); }
INLINE F ex(F x) {
  x = MAX(x, ALL(-87.f));
  I n = __builtin_convertvector(x * 1.44269504f + 127.5f, I);
  F r = x - FL(n - 127) * 0.69314718f;
  return (1 + r * (1 + r * (.49999994f + r * (.16666521f + r * (.04166839f + r * (.00836871f + r * .00138146f)))))) * (F)(n << 23);
}
INLINE F lg(F x) {
  I e = ((I)x - 0x3f3504f3) >> 23;
  F m = (F)((I)x - (e << 23)) - 1;
  F q = -.5f + m * (.33333331f + m * (-.24999994f + m * (.20000715f + m * (-.16668058f + m * (.14249323f + m * (-.12420141f + m * (.11676999f + m * (-.11514610f + m * .07037684f))))))));
  return m + m * m * q + FL(e) * 0.69314718f;
}
INLINE F pw(F x, F b) { return pick(x > 0, ex(b * lg(x)), ALL(0)); }
INLINE F normal(U word) { /* by the inverse error function of Giles (2010) */
  F x = (FL((I)(word >> 9)) + .5f) * 0x1p-22f - 1, w = -lg((1 - x) * (1 + x)), a = w - 2.5f, b = SQRT(w) - 3;
  F near = 1.50140941f + a * (.246640727f + a * (-.00417768164f + a * (-.00125372503f + a * (.00021858087f + a * (-4.39150654e-6f + a * (-3.5233877e-6f + a * (3.43273939e-7f + a * 2.81022636e-8f)))))));
  F far = 2.83297682f + b * (1.00167406f + b * (.00943887047f + b * (-.0076224613f + b * (.00573950773f + b * (-.00367342844f + b * (.00134934322f + b * (.000100950558f - b * .000200214257f)))))));
  return 1.41421356f * x * pick(w < 5, near, far);
}
INLINE F census(F n, F shift, F cutoff) { F r = MAX(SQRT(n) + shift, ALL(0)); return pick((n > 0) & (r * r >= cutoff), r * r, ALL(0)); }
#define R(r) a += b, b = a ^ (b << r | b >> (32 - r)), c += d, d = c ^ (d << r | d >> (32 - r));
#define KEY(x, y, n) a += x, b += y + n, c += x, d += y + n;

void coexistence(const float *cells, int replicates, int runs, int steps, int *times) {
  int dealt = 0;
#pragma omp parallel
  {
    F p[15][V] = {0}, s[10][V] = {0}, eps[3][V], q[4][V];
    I run[V], t[V] = {0}, end[V];
    int next = 0, last = 0, live = 1;
    EACH run[v] = (I){0} - 1, end[v] = (I){0} + 1;
    while (live) {
      live = 0;
      EACH for (int i = 0; i < W; i++) {
        if (end[v][i]) {
          if (run[v][i] >= 0) times[run[v][i]] = end[v][i];
          if (next == last) last = (next = __atomic_fetch_add(&dealt, replicates, __ATOMIC_RELAXED)) + replicates;
          if (next >= runs) { run[v][i] = -1; continue; }
          for (int k = 0; k < 15; k++) p[k][v][i] = cells[next / replicates * 15 + k];
          for (int k = 0; k < 10; k++) s[k][v][i] = 0;
          run[v][i] = next++, t[v][i] = end[v][i] = 0;
        }
        live = 1;
      }
      for (int pass = 0; pass < 4; pass++) {
        EACH {
          t[v] += 1;
          U k0 = (U)run[v], k1 = (U){0} + 1, k2 = k0 ^ k1 ^ 0x1BD11BDA, a = (U)t[v] + k0, b = k1, c = a, d = k1 + 1;
          R(13) R(15) R(26) R(6) KEY(k1, k2, 1) R(17) R(29) R(16) R(24) KEY(k2, k0, 2) R(13) R(15) R(26) R(6) KEY(k0, k1, 3)
          R(17) R(29) R(16) R(24) KEY(k1, k2, 4) R(13) R(15) R(26) R(6) KEY(k2, k0, 5)
          eps[0][v] = (F)a, eps[1][v] = (F)b, eps[2][v] = (F)c;
        }
        for (int k = 0; k < 3; k++) EACH eps[k][v] = p[13][v] * normal((U)eps[k][v]);
        EACH q[0][v] = pw(s[9][v], 1 - p[10][v]) * (p[8][v] + p[9][v]);
        EACH q[1][v] = pw(p[2][v] * (s[3][v] + p[6][v] * s[7][v]), p[4][v]);
        EACH q[2][v] = pw(p[3][v] * (s[7][v] + p[7][v] * s[3][v]), p[5][v]);
        EACH q[3][v] = 1 / (1 + ex(-p[12][v] * (s[1][v] - s[5][v]) / MAX(s[1][v] + s[5][v], ALL(1e-30f))));
        EACH {
          F x2 = s[1][v], y2 = s[5][v], x = x2 * ex(-q[0][v] * q[3][v]), y = y2 * ex(-q[0][v] * (1 - q[3][v])), u = p[11][v];
          F hosts = pick(t[v] <= 3, ALL(10), ALL(0)), wasps = pick((t[v] == 9) | (t[v] == 10), ALL(12), ALL(0));
          s[1][v] = s[0][v], s[5][v] = s[4][v];
          s[0][v] = s[3][v] * p[0][v] / (1 + q[1][v]), s[4][v] = s[7][v] * p[1][v] / (1 + q[2][v]);
          s[3][v] = census(u * x + s[2][v], eps[0][v], p[14][v]) + hosts;
          s[7][v] = census(u * y + s[6][v], eps[1][v], p[14][v]) + hosts;
          s[9][v] = census(s[8][v], eps[2][v], p[14][v]) + wasps;
          s[2][v] = (1 - u) * x, s[6][v] = (1 - u) * y, s[8][v] = MAX(x2 - x + y2 - y, ALL(0));
          I lost = (s[0][v] + s[1][v] + s[2][v] + s[3][v] < 1) | (s[4][v] + s[5][v] + s[6][v] + s[7][v] < 1) | (t[v] == steps);
          end[v] |= lost & (end[v] == 0) & t[v];
        }
      }
    }
  }
}
