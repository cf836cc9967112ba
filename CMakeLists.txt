cmake_minimum_required(VERSION 3.18)
project(voxwarp LANGUAGES CXX)

set(CMAKE_CXX_STANDARD 17)
find_package(Python 3.11 REQUIRED COMPONENTS Interpreter Development.Module)
find_package(nanobind CONFIG REQUIRED)

file(GLOB sources CONFIGURE_DEPENDS kernels/cpu/*.cpp)

# One module for each instruction set, so that no wider code can be linked into the baseline.
function(add_kernels name)
  nanobind_add_module(${name} NOMINSIZE NB_DOMAIN ${name} ${sources})
  target_compile_definitions(${name} PRIVATE MODULE_NAME=${name})
  target_compile_options(${name} PRIVATE
    -O3 -fno-math-errno -fno-trapping-math -ffp-contract=fast -Wall -Wno-psabi ${ARGN})
  install(TARGETS ${name} LIBRARY DESTINATION voxwarp/backends)
endfunction()

add_kernels(_baseline)
if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64")
  add_kernels(_avx2 -mavx2 -mfma)
  add_kernels(_avx512 -mavx2 -mfma -mavx512f -mavx512dq -mavx512vl -mavx512bw)
endif()
