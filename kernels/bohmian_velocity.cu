// out[s, a] = Im(conj(psi) d_a psi) / (|psi|^2 + node_floor), within +-pi, where psi is the sum of sinc
// functions through slices[s], at places[s]. out and places are (samples, axes), and slices is
// (samples, count_x count_y count_z); an absent axis has the count 1.
// One block reads one slice, once and in order. The sinc functions are tabulated for each axis in shared memory.
#include "scalar.cuh"

constexpr int AXES = 3;
constexpr int MOST_WARPS = 8;
constexpr double PI = 3.141592653589793;

struct alignas(16) Sinc {
    double value, slope;
};

// The sinc function of `point`, at nearest + rest. One sine and cosine of pi rest serve a whole axis.
__device__ inline Sinc sinc_of(int point, double nearest, double rest, double sine, double cosine) {
    const double whole = nearest - point, distance = whole + rest;
    if (fabs(distance) < 1e-4) return {1.0 - PI * PI / 6 * rest * rest, -PI * PI / 3 * rest};
    const double sign = (Offset(whole) & 1) ? -1.0 : 1.0, inverse = 1.0 / distance;
    const double value = sign * inverse * sine * (1 / PI);
    return {value, (sign * cosine - value) * inverse};
}

template <typename T>
__global__ void __launch_bounds__(MOST_WARPS * WARP) bohmian_velocity(
    double* __restrict__ out, const T* __restrict__ slices, const double* __restrict__ places,
    double node_floor, int axes, int count_x, int count_y, int count_z) {
    __shared__ T warp_sums[1 + AXES][MOST_WARPS];
    Sinc* const along_x = reinterpret_cast<Sinc*>(dynamic_shared);
    Sinc* const along_y = along_x + count_x;
    Sinc* const along_z = along_y + count_y;
    const Offset sample = blockIdx.x;

    const auto tabulate = [&](Sinc* table, int axis, int count) {
        const double place = axis < axes ? places[sample * axes + axis] : 0.0;
        const double nearest = rint(place), rest = place - nearest;
        double sine, cosine;
        sincospi(rest, &sine, &cosine);
        for (int point = threadIdx.x; point < count; point += blockDim.x)
            table[point] = sinc_of(point, nearest, rest, sine, cosine);
    };
    tabulate(along_x, 0, count_x);
    tabulate(along_y, 1, count_y);
    tabulate(along_z, 2, count_z);
    __syncthreads();

    // The value, and the derivative along each axis.
    T sums[1 + AXES] = {T(0.0), T(0.0), T(0.0), T(0.0)};
    const int size = count_x * count_y * count_z;
    for (int point = threadIdx.x; point < size; point += blockDim.x) {
        const int line = point / count_z;
        const Sinc x = along_x[line / count_y], y = along_y[line % count_y], z = along_z[point % count_z];
        const T amplitude = slices[sample * size + point];
        sums[0] = sums[0] + x.value * y.value * z.value * amplitude;
        sums[1] = sums[1] + x.slope * y.value * z.value * amplitude;
        sums[2] = sums[2] + x.value * y.slope * z.value * amplitude;
        sums[3] = sums[3] + x.value * y.value * z.slope * amplitude;
    }
#pragma unroll
    for (int part = 0; part <= AXES; ++part) {
        const T sum = warp_sum(sums[part]);
        if (threadIdx.x % WARP == 0) warp_sums[part][threadIdx.x / WARP] = sum;
    }
    __syncthreads();

    if (const int axis = threadIdx.x; axis < axes) {
        T value(0.0), slope(0.0);
        for (int warp = 0; warp < int(blockDim.x) / WARP; ++warp) {
            value = value + warp_sums[0][warp];
            slope = slope + warp_sums[1 + axis][warp];
        }
        const double velocity = Complex(conjugate(value) * slope).im / (squared_magnitude(value) + node_floor);
        // Not fmin and fmax, which would turn a NaN into a number.
        out[sample * axes + axis] = velocity > PI ? PI : velocity < -PI ? -PI : velocity;
    }
}
