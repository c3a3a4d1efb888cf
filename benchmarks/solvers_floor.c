/* The Xiao-Zou system in plain C: Runge-Kutta steps, with cubic Hermite interpolation of the past inflow. */
#include <math.h>
#include <stdlib.h>

enum { A, E1, E2, D1, D2, GAMMA1, M, SWING, TAU1, TAU2 };
enum { S1, L1, I1, S2, L2, I2, STATES };
#define OMEGA (2 * M_PI / 365)

typedef struct { double rate, slope; } Node;

static double density(const double *p, double t) { return p[M] + p[SWING] * sin(OMEGA * t); }

static void field(const double *p, double m, const double *y, const double *out, double *dy) {
    double human = p[A] * p[E1] * m * y[S1] * y[I2], mosquito = p[A] * p[E2] * y[S2] * y[I1];
    dy[S1] = p[D1] - human + p[GAMMA1] * y[I1] - p[D1] * y[S1];
    dy[L1] = human - out[0] - p[D1] * y[L1];
    dy[I1] = out[0] - (p[D1] + p[GAMMA1]) * y[I1];
    dy[S2] = p[D2] - mosquito - p[D2] * y[S2];
    dy[L2] = mosquito - out[1] - p[D2] * y[L2];
    dy[I2] = out[1] - p[D2] * y[I2];
}

static double earlier(const Node *nodes, double position, double step) {
    int cell = (int)position;
    double x = position - cell, rise = nodes[cell + 1].rate - nodes[cell].rate;
    double left = step * nodes[cell].slope, right = step * nodes[cell + 1].slope;
    return nodes[cell].rate + x * (left + x * (3 * rise - 2 * left - right + x * (left + right - 2 * rise)));
}

/* Fills states[time][state]. The step must not exceed either latency. */
void solve(const double *p, const double *initial, int outputs, int substeps, double step, double *states) {
    int count = (outputs - 1) * substeps;
    Node *human = calloc(2 * (count + 1), sizeof(Node)), *mosquito = human + count + 1;
    double y[STATES], stage[STATES], k[4][STATES], out[2] = {0, 0}, m = density(p, 0);
    double survival1 = exp(-p[D1] * p[TAU1]), survival2 = exp(-p[D2] * p[TAU2]), lag1 = p[TAU1] / step, lag2 = p[TAU2] / step;
    double bites1 = p[A] * p[E1], bites2 = p[A] * p[E2];
    for (int i = 0; i < STATES; i++) states[i] = y[i] = initial[i];
    for (int n = 0; n < count; n++) {
        for (int s = 0; s < 4; s++) {
            double x = s == 0 ? 0 : s == 3 ? 1 : 0.5;
            if (s % 2 || n + s == 0) {
                m = density(p, (n + x) * step);
                out[0] = survival1 * (n + x > lag1 ? earlier(human, n + x - lag1, step)
                                                   : bites1 * density(p, (n + x - lag1) * step) * initial[S1] * initial[I2]);
                out[1] = survival2 * (n + x > lag2 ? earlier(mosquito, n + x - lag2, step) : bites2 * initial[S2] * initial[I1]);
            }
            for (int i = 0; i < STATES; i++) stage[i] = s ? y[i] + x * step * k[s - 1][i] : y[i];
            field(p, m, stage, out, k[s]);
            if (s == 0) {
                double season = p[SWING] * OMEGA * cos(OMEGA * n * step), *dy = k[0];
                human[n] = (Node){bites1 * m * y[S1] * y[I2],
                                  bites1 * (season * y[S1] * y[I2] + m * (dy[S1] * y[I2] + y[S1] * dy[I2]))};
                mosquito[n] = (Node){bites2 * y[S2] * y[I1], bites2 * (dy[S2] * y[I1] + y[S2] * dy[I1])};
            }
        }
        for (int i = 0; i < STATES; i++) y[i] += step / 6 * (k[0][i] + 2 * (k[1][i] + k[2][i]) + k[3][i]);
        if ((n + 1) % substeps == 0)
            for (int i = 0; i < STATES; i++) states[(n + 1) / substeps * STATES + i] = y[i];
    }
    free(human);
}
