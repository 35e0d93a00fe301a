// out[s, x] = slices[s, x] exp(-i dt sum_l strengths[s, l] own[l, x])
// out and slices are (samples, size), own is (terms, size) and strengths (samples, terms).
// The potential is a real tiled product that never leaves the registers. `turn` is dt / pi.
#include "tile.cuh"

template <typename T>
__global__ void __launch_bounds__(TILE_THREADS, 2) conditional_phase(
    Complex* __restrict__ out, const T* __restrict__ slices, const double* __restrict__ own,
    const double* __restrict__ strengths, double turn, int samples, int size, int terms) {
    __shared__ Slabs<double> slabs;
    const Tile<double> tile(samples, size);

    Fragment<double> potential(0.0);
    for (int start = 0; start < terms; start += DEPTH) {
        const int depth = min(DEPTH, terms - start);
        // Neighbouring threads read neighbouring addresses: terms of strengths, and points of own.
        if (const int k = threadIdx.x; k < depth) {
            for (int s = threadIdx.y; s < Tile<double>::ROWS; s += SIDE)
                slabs.left[k][s] = s < tile.rows ? strengths[Offset(tile.first_row + s) * terms + start + k] : 0.0;
        }
        if (const int k = threadIdx.y; k < depth) {
            for (int x = threadIdx.x; x < Tile<double>::COLUMNS; x += SIDE)
                slabs.right[k][x] = x < tile.columns ? own[Offset(start + k) * size + tile.first_column + x] : 0.0;
        }
        __syncthreads();
        accumulate(potential, slabs, depth);
        __syncthreads();
    }
    tile.store(potential, [&](Offset at, double value) {
        // Unlike sincos, this reduces its argument without a slow path in local memory.
        Complex phase;
        sincospi(-turn * value, &phase.im, &phase.re);
        out[at] = slices[at] * phase;
    });
}
