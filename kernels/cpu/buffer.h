// Scratch memory, and giving up. Neither uses the C++ runtime library, which the compiler that pip can bring
// would take two minutes to build.
#pragma once
#include <stdlib.h>

#include <type_traits>
#include <vector>

// Leaves the kernel, and gives Python this message.
[[noreturn]] void fail(const char* problem);

template <class T, bool ZEROED>
struct Allocator {
    typedef T value_type;
    template <class Other>
    struct rebind {
        typedef Allocator<Other, ZEROED> other;
    };

    static T* allocate(size_t count) {
        void* memory = nullptr;
        if (posix_memalign(&memory, alignof(T) < 16 ? 16 : alignof(T), count * sizeof(T)))
            fail("out of memory");
        return static_cast<T*>(memory);
    }
    static void deallocate(T* memory, size_t) { free(memory); }

    template <class Item, bool SKIPPED = !ZEROED, std::enable_if_t<SKIPPED, int> = 0>
    static void construct(Item*) {}

    bool operator==(Allocator) const { return true; }
    bool operator!=(Allocator) const { return false; }
};

template <class T>
using Buffer = std::vector<T, Allocator<T, true>>;
template <class T>
using UnsetBuffer = std::vector<T, Allocator<T, false>>;
