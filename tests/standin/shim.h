// What the kernels use of CUDA. They have no barriers, shared memory, shuffles or atomics, so a
// launch is a loop over threads, and a kernel that gains one will not compile here.
#include <math.h>
#include <stdio.h>
#include <string.h>

#include <type_traits>
#include <utility>

#define __CUDACC__
#define __device__
#define __global__
#define __forceinline__ inline
#define __launch_bounds__(...)

static struct {
    unsigned x, y, z;
} threadIdx, blockIdx, blockDim;

// Writes a type's name, and returns the end. std::string would take longer to compile than the kernel.
template <class T>
char* write_name(char* to) {
    if constexpr (std::is_pointer_v<T>)
        return stpcpy(write_name<std::remove_pointer_t<T>>(to), "*");
    else if constexpr (std::is_const_v<T>)
        return write_name<std::remove_const_t<T>>(stpcpy(to, "const-"));
    else if constexpr (std::is_void_v<T>)
        return stpcpy(to, "void");
    else if constexpr (std::is_class_v<T>)
        return to + sprintf(to, "struct%zu", sizeof(T));
    else
        return to + sprintf(to, std::is_unsigned_v<T> ? "uint%zu" : std::is_integral_v<T> ? "int%zu" : "float%zu",
                            8 * sizeof(T));
}

template <class... Parameters>
const char* signature_of(void (*)(Parameters...)) {
    static char text[32 * sizeof...(Parameters)];
    char* end = text;
    ((end = stpcpy(write_name<Parameters>(end), " ")), ...);
    return text;
}

template <class... Parameters, size_t... N>
void call(void (*kernel)(Parameters...), void** arguments, std::index_sequence<N...>) {
    kernel(*static_cast<Parameters*>(arguments[N])...);
}

template <class... Parameters>
void run_grid(void (*kernel)(Parameters...), void** arguments, long blocks, unsigned nx, unsigned ny,
              bool reversed) {
    const long threads = blocks * nx * ny;
    blockDim = {nx, ny, 1};
    for (long turn = 0; turn < threads; ++turn) {
        const long n = reversed ? threads - 1 - turn : turn;
        threadIdx = {unsigned(n % nx), unsigned(n / nx % ny), 0};
        blockIdx = {unsigned(n / nx / ny), 0, 0};
        call(kernel, arguments, std::index_sequence_for<Parameters...>());
    }
}

#define EXPORT(kernel)                                                                             \
    extern "C" const char* signature() { return signature_of(kernel); }                            \
    extern "C" void launch(void** arguments, long blocks, unsigned nx, unsigned ny, bool reversed) { \
        run_grid(kernel, arguments, blocks, nx, ny, reversed);                                     \
    }
