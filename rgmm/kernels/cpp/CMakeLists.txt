cmake_minimum_required(VERSION 3.18...4.0)
project(rgmm_kernels LANGUAGES CXX)

option(RGMM_WERROR "Treat warnings as errors" OFF)
option(RGMM_SANITIZE "Build with the address and undefined-behaviour sanitizers" OFF)
option(RGMM_EMULATE_AVX512 "Build the 64-byte vectors from AVX2, to test them without AVX-512" OFF)

if(NOT CMAKE_CXX_COMPILER_ID MATCHES "GNU|Clang" OR WIN32)
  message(FATAL_ERROR "The kernel needs the vector types of GCC or Clang, on Linux or macOS.")
endif()
if(NOT CMAKE_BUILD_TYPE)
  set(CMAKE_BUILD_TYPE Release)
endif()
set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)

find_package(Python 3.10 REQUIRED COMPONENTS Interpreter Development.Module)
execute_process(COMMAND "${Python_EXECUTABLE}" -m nanobind --cmake_dir
                OUTPUT_VARIABLE nanobind_ROOT OUTPUT_STRIP_TRAILING_WHITESPACE)
find_package(nanobind CONFIG REQUIRED)

# No -ffast-math: missing values are NaN. -Wpsabi concerns functions that cross object files,
# and none with a vector does.
set(flags -Wall -Wextra -Wno-psabi -fno-math-errno -ffp-contract=fast)
if(RGMM_WERROR)
  list(APPEND flags -Werror)
endif()
if(RGMM_SANITIZE)
  list(APPEND flags -DRGMM_SANITIZE -O1 -g1 -fsanitize=address,undefined -fno-sanitize-recover=all)
  add_link_options(-fsanitize=address,undefined)
endif()

nanobind_add_module(_compiled NOMINSIZE NB_SUPPRESS_WARNINGS module.cpp scratch.cpp)
target_compile_options(_compiled PRIVATE ${flags})

# Compiles passes.cpp for one instruction set, with the further arguments as flags.
function(add_kernel name vector_bytes)
  add_library(${name} OBJECT passes.cpp)
  target_compile_definitions(${name} PRIVATE RGMM_KERNEL=${name} RGMM_VECTOR_BYTES=${vector_bytes})
  target_compile_options(${name} PRIVATE ${flags} ${ARGN})
  target_link_libraries(_compiled PRIVATE ${name})
endfunction()

add_kernel(portable 16)
include(CheckCXXSymbolExists)
check_cxx_symbol_exists(__x86_64__ "" RGMM_X86)
if(RGMM_X86)
  target_compile_definitions(_compiled PRIVATE RGMM_X86)
  add_kernel(avx2 32 -mavx2 -mfma)
  if(RGMM_EMULATE_AVX512)
    target_compile_definitions(_compiled PRIVATE RGMM_EMULATE_AVX512)
    add_kernel(avx512 64 -mavx2 -mfma)
  else()
    add_kernel(avx512 64 -mavx2 -mfma -mavx512f -mavx512dq -mavx512vl)
  endif()
endif()

install(TARGETS _compiled LIBRARY DESTINATION rgmm/kernels)
