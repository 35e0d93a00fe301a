// norms[r] = |rows[r]|, and out[r] = (rows[r] + FAINT instead[r]) / (norms[r] + FAINT), for (count, columns).
// `instead` is read only if `replaces`. One warp has one row.
#include "scalar.cuh"

constexpr double FAINT = 1e-150;

template <typename T>
__global__ void unit_rows(
    double* __restrict__ norms, T* __restrict__ out, const T* rows, const T* instead, int replaces, int count,
    int columns) {
    const Offset row = Offset(blockIdx.x) * blockDim.y + threadIdx.y;
    if (row >= count) return;

    const double norm = sqrt(squared_norm(rows + row * columns, columns)), scale = 1.0 / (norm + FAINT);
    if (threadIdx.x == 0) norms[row] = norm;
    for (int column = threadIdx.x; column < columns; column += WARP) {
        const Offset at = row * columns + column;
        out[at] = scale * (replaces ? rows[at] + FAINT * instead[at] : rows[at]);
    }
}
