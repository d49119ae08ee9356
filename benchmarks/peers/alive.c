/* learning_parasitoid with noise, in float32, vectorised across runs: Threefry-2x32-20, Box-Muller and libmvec. */
#include <math.h>
#include <stdint.h>

enum { LANES = 256, PARAMS = 15 };

#define ROUND(r) a += b, b = a ^ (b << r | b >> (32 - r));
#define EVEN(x, y, n) ROUND(13) ROUND(15) ROUND(26) ROUND(6) a += x, b += y + n;
#define ODD(x, y, n) ROUND(17) ROUND(29) ROUND(16) ROUND(24) a += x, b += y + n;
#define EACH_LANE _Pragma("omp simd") for (int i = 0; i < LANES; i++)

static inline float uniform(uint32_t word) { return ((int32_t)(word >> 9) + 0.5f) * 0x1p-23f; }
static inline float power(float x, float b) { return expf(b * logf(fmaxf(x, 1e-30f))) * fminf(x * 1e30f, 1); }

static inline float counted(float n, float shift, float cutoff) {
  float root = fmaxf(sqrtf(n) + shift, 0);
  return root * root * (float)(int32_t)((n > 0) & (root * root >= cutoff));
}

/* `runs` is a multiple of LANES. */
void coexistence(const float *cells, int replicates, int runs, int steps, int32_t *times) {
#pragma omp parallel for schedule(dynamic)
  for (int first = 0; first < runs; first += LANES) {
    float p[PARAMS][LANES], s[10][LANES] = {0}, u[4][LANES], eps[3][LANES];
    int32_t time[LANES];
    for (int i = 0; i < LANES; i++) {
      for (int k = 0; k < PARAMS; k++) p[k][i] = cells[(first + i) / replicates * PARAMS + k];
      p[0][i] = expf(p[0][i]), p[1][i] = expf(p[1][i]), time[i] = steps;
    }
    for (int t = 1; t <= steps; t++) {
      for (int block = 0; block < 2; block++) EACH_LANE {
        uint32_t k0 = first + i, k1 = 1, k2 = k0 ^ k1 ^ 0x1BD11BDA, a = t + k0, b = block + k1;
        EVEN(k1, k2, 1) ODD(k2, k0, 2) EVEN(k0, k1, 3) ODD(k1, k2, 4) EVEN(k2, k0, 5)
        u[2 * block][i] = uniform(a), u[2 * block + 1][i] = uniform(b);
      }
      EACH_LANE {
        float radius = p[13][i] * sqrtf(-2 * logf(u[0][i]));
        eps[0][i] = radius * cosf(6.2831853f * u[1][i]);
        eps[1][i] = radius * cosf(6.2831853f * u[1][i] - 1.5707963f);
        eps[2][i] = p[13][i] * sqrtf(-2 * logf(u[2][i])) * cosf(6.2831853f * u[3][i]);
      }
      float hosts = 10 * (t <= 3), wasps = 12 * (t == 9 || t == 10);
      EACH_LANE {
        float x1 = s[0][i], x2 = s[1][i], xa = s[3][i], y1 = s[4][i], y2 = s[5][i], ya = s[7][i], U = p[11][i];
        float z = 1 / (1 + expf(-p[12][i] * (x2 - y2) / fmaxf(x2 + y2, 1e-30f)));
        float pressure = (p[8][i] + p[9][i]) * power(s[9][i], 1 - p[10][i]);
        float x = x2 * expf(-pressure * z), y = y2 * expf(-pressure * (1 - z));
        s[0][i] = xa * p[0][i] / (1 + power(p[2][i] * (xa + p[6][i] * ya), p[4][i]));
        s[4][i] = ya * p[1][i] / (1 + power(p[3][i] * (ya + p[7][i] * xa), p[5][i]));
        s[3][i] = counted(U * x + s[2][i], eps[0][i], p[14][i]) + hosts;
        s[7][i] = counted(U * y + s[6][i], eps[1][i], p[14][i]) + hosts;
        s[9][i] = counted(s[8][i], eps[2][i], p[14][i]) + wasps;
        s[1][i] = x1, s[5][i] = y1, s[2][i] = (1 - U) * x, s[6][i] = (1 - U) * y;
        s[8][i] = fmaxf(x2 - x + y2 - y, 0);
      }
      EACH_LANE {
        int lost = (s[0][i] + s[1][i] + s[2][i] + s[3][i] < 1) | (s[4][i] + s[5][i] + s[6][i] + s[7][i] < 1);
        time[i] += (lost & (t < time[i])) * (t - time[i]);
      }
    }
    for (int i = 0; i < LANES; i++) times[first + i] = time[i];
  }
}
