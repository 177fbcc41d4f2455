/* All that the machine needs of the operating system and of the processor. */
#ifndef PLATFORM_H
#define PLATFORM_H

#include <stdbool.h>
#include <stddef.h>

enum { CACHE_LINE = 64, MOST_THREADS = 64 };

/* At least so many bytes, from the start of a cache line; or null. */
void *allocate_lines(size_t bytes);
void free_lines(void *memory);

double seconds(void); /* from any start */

/* Each variant of the machine needs one of these, and each includes those before it. */
typedef enum { BASELINE, AVX2, AVX512 } Instructions;
Instructions widest_instructions(void);

/* Runs task(context, whether this is the calling thread) here and on up to `helpers` other threads,
   and waits for all. The helpers are the OpenMP runtime's if so wished and possible, else new. */
typedef void Task(void *context, bool is_caller);
void run_with_helpers(int helpers, bool openmp, Task *task, void *context);

/* Whether it is possible. */
bool has_openmp(void);

/* To be called once, before any helper starts. `in_child` then runs after each fork. */
void watch_for_forks(void (*in_child)(void));

#endif
