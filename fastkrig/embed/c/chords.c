/* Chords between longitudes and latitudes, in degrees of arc, by the haversine formula. */

#define DIAMETER 114.59155902616465

APART void squared_chords(const Column *columns, const Pairs *pairs, double *restrict squared)
{
    const Group g = group_of(columns, 2, pairs);
    const double scale = minimum(columns->scale, FAR) * DIAMETER, own_cosine = cos_pi(g.x[1] / 180.0);
    EACH(j) {
        const double along = sin_pi((g.x[0] - g.z[0][j]) / 360.0), across = sin_pi((g.x[1] - g.z[1][j]) / 360.0);
        squared[j] = scale * scale * fabs(across * across + own_cosine * cos_pi(g.z[1][j] / 180.0) * along * along);
    }
}

static void add_chord_slopes(const Column *columns, int count, const Pairs *pairs, const double *shares, double *dk)
{
    const Group g = group_of(columns, count, pairs);
    const double scale = minimum(columns->scale, FAR), own_sine = sin_pi(g.x[1] / 180.0), own_cosine = cos_pi(g.x[1] / 180.0);
    double slopes[2][BLOCK];
    EACH(j) {
        const double east = (g.x[0] - g.z[0][j]) / 360.0, north = (g.x[1] - g.z[1][j]) / 360.0;
        const double along = sin_pi(east), cosine = cos_pi(g.z[1][j] / 180.0), share = shares[j] * scale * scale * DIAMETER;
        slopes[0][j] = share * own_cosine * cosine * sin_pi(2.0 * east) * 0.5;
        slopes[1][j] = share * (sin_pi(2.0 * north) * 0.5 - own_sine * cosine * along * along);
    }
    for (int c = 0; c < 2; ++c) EACH(j) dk[columns[c].input * BLOCK + j] += slopes[c][j];
}
