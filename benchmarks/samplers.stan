// jaxmal's default model of falciparum, with the same steps, latencies, priors and unknowns. samplers.py gives the data.
functions {
  // Over one step of y' = inflow - loss y: the weights of the level and the inflow in its end, then in its mean.
  array[] real decay(real loss, data real h) {
    real x = loss * h;
    real first = 1 + x * (0.5 + x / 6);
    real kept = inv(1 + x * first);
    real mean_kept = first * kept;
    return {kept, mean_kept * h, mean_kept, (0.5 + x * (1.0 / 3 + x / 6)) * kept * h};
  }

  // The whole steps in a latency. What entered leaves at that lag and the next.
  int whole_steps(real tau, data real h, int most) {
    int lag = 1;
    if (!(tau > h && tau < most * h)) reject("The latency does not fit its history.");
    while ((lag + 1) * h <= tau) lag += 1;
    return lag;
  }
}
data {
  int periods, blocks, knots, steps_per_block, lags, width;
  real h, d1, importation, one_person, response, persistence;
  real season_sd, trend_sd, drift_sd, amplitude_sd, habit_sd;
  array[periods] int cases, period_blocks, first_step;
  vector[periods] exposure;
  array[periods] vector[width] days_reported;  // of the episodes in each step from first_step
  matrix[blocks, 6] waves;
  matrix[12, 6] year;
  matrix[blocks, knots] between_knots;
  vector[knots] mean_knot_weights;
  matrix[periods, 8] period_waves;
  matrix[blocks, 8] block_waves;
  vector[12] centre, spread;  // of the priors, on the log or logit scale
  vector[3] scale_centre, scale_spread;
  array[2] vector[2] beta_shapes;
}
parameters {
  vector[3] scales;
  vector[12] standard;
  vector[blocks] anchors;  // the log rate of reported episodes, which the counts pin down as they do not the density
  vector[6] season;
  matrix[6, knots] innovations;
  vector[8] habits;
}
model {
  vector[12] x = centre + spread .* standard;
  vector[3] s = scale_centre + scale_spread .* scales;
  real a = exp(x[1]), e1 = inv_logit(x[2]), e2 = inv_logit(x[3]), tau1 = exp(x[4]), tau2 = exp(x[5]);
  real reporting = inv_logit(x[6]), d2 = exp(x[8]), gamma1 = exp(x[9]), gamma_treated = exp(x[10]);
  real treated = inv_logit(x[11]), start = exp(x[12]), anomaly_sd = exp(s[2]), anomaly_ar = inv_logit(s[3]);

  // The prior mean of log mosquito density: a trend, and a season whose shape and amplitude drift.
  matrix[6, knots] slow = innovations;
  for (k in 2 : knots) slow[ : , k] = persistence * slow[ : , k - 1] + sqrt(1 - persistence ^ 2) * innovations[ : , k];
  matrix[blocks, 6] by_block = between_knots * slow';
  vector[blocks] amplitude = exp(amplitude_sd * (by_block[ : , 2] - slow[2] * mean_knot_weights));
  matrix[blocks, 6] weights = amplitude * (season_sd * season');
  weights[ : , 1 : 4] += drift_sd * by_block[ : , 3 : 6];
  vector[blocks] pattern = trend_sd * by_block[ : , 1] + rows_dot_product(waves, weights)
                           - log(exp(weights * year') * rep_vector(1.0 / 12, 12));
  vector[blocks] episodes = exp(anchors - habit_sd * amplitude .* (block_waves * habits)) / reporting;

  // The steady state under the force of infection `start`.
  real survival1 = exp(-d1 * tau1), survival2 = exp(-d2 * tau2), untreated = 1 - treated;
  real days_I = untreated / (gamma1 + d1), days_T = treated / (gamma_treated + d1);
  real S = d1 / (d1 + start * (1 - survival1 * (gamma1 * days_I + gamma_treated * days_T)));
  real I = start * S * survival1 * days_I, Tr = start * S * survival1 * days_T;
  real to_human = a * e1, to_mosquito = a * e2;
  real S2 = d2 / (to_mosquito * (I + Tr) + d2), I2 = (1 - S2) * survival2;
  real epsilon = to_mosquito * importation / 365.25 * one_person * (days_I + days_T) * survival2 / d2;
  int length = lags + blocks * steps_per_block;
  vector[length] force = rep_vector(start, length);
  vector[length] infected1 = rep_vector(start * S, length), infected2 = rep_vector(d2 * (1 - S2), length);

  int lag1 = whole_steps(tau1, h, lags), lag2 = whole_steps(tau2, h, lags);
  real late1 = survival1 * (tau1 / h - lag1), early1 = survival1 - late1;
  real late2 = survival2 * (tau2 / h - lag2), early2 = survival2 - late2;
  array[4] real wI = decay(gamma1 + d1, h), wT = decay(gamma_treated + d1, h), wI2 = decay(d2, h);
  real ahead = steps_per_block * h / 2 / (tau2 + 1 / d2 - h / 2);
  ahead /= (1 + ahead ^ 8) ^ 0.125;
  real usual = log(I + Tr);
  vector[blocks] residual;
  int t = lags;
  for (b in 1 : blocks) {
    real bites = episodes[b] / ((1 - ahead) * I2 + ahead * survival2 / d2 * infected2[t] + epsilon);
    real excess = log(I + Tr) - usual;
    usual += excess / 48;
    residual[b] = log(bites / to_human) - pattern[b] + response * excess;
    for (k in 1 : steps_per_block) {
      t += 1;
      real out1 = fma(early1, infected1[t - lag1], late1 * infected1[t - lag1 - 1]);
      real out2 = fma(early2, infected2[t - lag2], late2 * infected2[t - lag2 - 1]);
      real into_I = untreated * out1, into_T = out1 - into_I;
      real mean_I = fma(wI[3], I, wI[4] * into_I), mean_T = fma(wT[3], Tr, wT[4] * into_T);
      real into_S = fma(gamma1, mean_I, fma(gamma_treated, mean_T, d1)), force2 = to_mosquito * (mean_I + mean_T);
      force[t] = bites * fma(wI2[3], I2, fma(wI2[4], out2, epsilon));
      array[4] real wS = decay(force[t] + d1, h), wS2 = decay(force2 + d2, h);
      infected1[t] = force[t] * fma(wS[3], S, wS[4] * into_S);
      infected2[t] = force2 * fma(wS2[3], S2, wS2[4] * d2);
      S = fma(wS[1], S, wS[2] * into_S);
      I = fma(wI[1], I, wI[2] * into_I);
      Tr = fma(wT[1], Tr, wT[2] * into_T);
      S2 = fma(wS2[1], S2, wS2[2] * d2);
      I2 = fma(wI2[1], I2, wI2[2] * out2);
    }
  }

  vector[periods] per_person;
  for (n in 1 : periods) per_person[n] = dot_product(days_reported[n], segment(force, first_step[n], width));
  vector[periods] factor = reporting * exp(habit_sd * amplitude[period_blocks] .* (period_waves * habits));
  cases ~ neg_binomial_2(exposure .* per_person .* factor + 1e-6, exp(-2 * s[1]));

  real log_m = mean(residual) + spread[7] * standard[7];  // sampled relative to what the counts imply
  vector[blocks] anomaly = residual - log_m;
  anomaly[1] ~ normal(0, anomaly_sd / sqrt(1 - anomaly_ar ^ 2));
  anomaly[2 : ] ~ normal(anomaly_ar * anomaly[ : blocks - 1], anomaly_sd);
  log_m ~ normal(centre[7], spread[7]);
  for (i in 1 : 2) target += beta_shapes[i, 1] * x[i + 1] - sum(beta_shapes[i]) * log1p_exp(x[i + 1]);
  standard[{1, 4, 5, 6, 8, 9, 10, 11, 12}] ~ std_normal();
  scales ~ std_normal();
  season ~ std_normal();
  to_vector(innovations) ~ std_normal();
  habits ~ std_normal();
}
