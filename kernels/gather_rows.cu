// out[r, c] = sum_k weights[r, k] rows[index[r, k], c]  for tables (count, width) and `columns` columns.
// It both takes particles out of occupation numbers and puts them back, so no two threads write one element.
// One thread has one element. Neighbours share a row of the tables, and read adjacent columns.
#include "scalar.cuh"

template <typename T>
__global__ void gather_rows(
    T* __restrict__ out, const T* __restrict__ rows, const int* __restrict__ index,
    const double* __restrict__ weights, long long count, long long columns, int width) {
    const Offset element = Offset(blockIdx.x) * blockDim.x + threadIdx.x;
    if (element >= count * columns) return;
    const Offset first = element / columns * width, column = element % columns;

    T sum(0.0);
    for (int k = 0; k < width; ++k) sum = sum + weights[first + k] * rows[index[first + k] * columns + column];
    out[element] = sum;
}
