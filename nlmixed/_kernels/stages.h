/* The loops of stepper.pyx, built from stage_loops.h for plain C and for vectors of four and of eight numbers. */
#ifndef NLMIXED_STAGES_H
#define NLMIXED_STAGES_H

#include "instructions.h"

enum { N_POINTS = 5 };                              /* of the collocation */
enum { SUM, CHAIN_RULE, QUOTIENT, OTHER };          /* as in formula/lane_code.py */
enum { TILE = N_POINTS * N_POINTS * BATCH };        /* the numbers that join one state's points to another's */

#define MASKED(mask, yes, no) ((vector)(((masks)(mask) & (masks)(yes)) | (~(masks)(mask) & (masks)(no))))

#define NAMED(name) name##_plain
#define TARGET static
#define WIDTH 1
#define vector double
#define WHERE(mask, yes, no) ((mask) ? (yes) : (no))
#define ANY(mask) (mask)
#define UNROLLED
#include "stage_loops.h"

#ifdef WIDE
typedef long long four_truths __attribute__((vector_size(32)));
#define NAMED(name) name##_wide
#define TARGET WIDE
#define WIDTH 4
#define vector four
#define masks four_truths
#define WHERE MASKED
#ifdef HAS_X86_VECTORS
#define ANY(mask) _mm256_movemask_pd((__m256d)(mask))
#else
#define ANY(mask) ((mask)[0] | (mask)[1] | (mask)[2] | (mask)[3])
#endif
#define UNROLLED _Pragma("GCC unroll 5")
#include "stage_loops.h"
#endif

#ifdef HAS_X86_VECTORS
#define NAMED(name) name##_avx512
#define TARGET __attribute__((target("avx512f,avx512dq,avx2,fma"), unused)) static
#define WIDTH 8
#define vector vector_avx512
#define masks masks_avx512
#define WHERE MASKED
#define ANY(mask) _mm512_movepi64_mask((__m512i)(mask))
#define UNROLLED _Pragma("GCC unroll 5")
#include "stage_loops.h"
#define STAGE_LOOP(name) (widest_vector() == 8 ? name##_avx512 : wide_is_on() ? name##_wide : name##_plain)
#elif defined(WIDE)
#define STAGE_LOOP(name) (wide_is_on() ? name##_wide : name##_plain)
#else
#define STAGE_LOOP(name) name##_plain
#endif
#endif
