// Scratch memory, and the way to leave a kernel that cannot go on.
//
// Neither uses the C++ runtime library, because the compiler that pip can install would take two minutes to
// build it.
#pragma once
#include <stdlib.h>

#include <type_traits>
#include <vector>

// Leaves the kernel at once, and gives Python this message. No destructors run on the way.
[[noreturn]] void fail(const char* problem);

// An allocator for std::vector that aligns its memory for T, and calls fail() in place of throwing.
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

    // Leaves a new item unset. This exists only without ZEROED; otherwise std::vector zeroes the item as
    // usual.
    template <class Item, bool SKIPPED = !ZEROED, std::enable_if_t<SKIPPED, int> = 0>
    static void construct(Item*) {}

    bool operator==(Allocator) const { return true; }
    bool operator!=(Allocator) const { return false; }
};

// A vector whose items start as zeros.
template <class T>
using Buffer = std::vector<T, Allocator<T, true>>;

// A vector whose items start unset, for scratch that is written before it is read.
template <class T>
using UnsetBuffer = std::vector<T, Allocator<T, false>>;
