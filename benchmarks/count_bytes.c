/* Preloaded into each rank, this adds up the bytes that it asks MPI to receive, through MPI's
 * profiling interface, and leaves the sum in the folder $BYTES_FOLDER, named after the rank. */
#include <mpi.h>
#include <stdio.h>
#include <stdlib.h>

static double received;
static int world_rank = -1;

static void add(double count, MPI_Datatype type) {
  int size = 0;
  if (world_rank < 0) PMPI_Comm_rank(MPI_COMM_WORLD, &world_rank);
  if (type != MPI_DATATYPE_NULL) PMPI_Type_size(type, &size);
  received += count * size;
}

static int ranks(MPI_Comm comm) {
  int size;
  PMPI_Comm_size(comm, &size);
  return size;
}

static int me(MPI_Comm comm) {
  int rank;
  PMPI_Comm_rank(comm, &rank);
  return rank;
}

static int sources(MPI_Comm comm) {
  int in, out, weighted;
  PMPI_Dist_graph_neighbors_count(comm, &in, &out, &weighted);
  return in;
}

#define IN const void *s
#define OUT void *r
#define T MPI_Datatype
#define C MPI_Comm c
#define Q MPI_Request *q
#define EACH(count, skipped) for (int i = 0; i < count; i++) add(i == skipped ? 0 : m[i], u)
#define WRAP(name, parameters, arguments, tally) \
  int MPI_##name parameters { tally; return PMPI_##name arguments; }

/* What a rank gives itself does not count. X is empty, or _c for the large-count calls. */
#define ALL(X, N, D) \
  WRAP(Recv##X, (OUT, N n, T t, int d, int g, C, MPI_Status *z), (r, n, t, d, g, c, z), add(n, t)) \
  WRAP(Irecv##X, (OUT, N n, T t, int d, int g, C, Q), (r, n, t, d, g, c, q), add(n, t)) \
  WRAP(Mrecv##X, (OUT, N n, T t, MPI_Message *g, MPI_Status *z), (r, n, t, g, z), add(n, t)) \
  WRAP(Bcast##X, (OUT, N n, T t, int o, C), (r, n, t, o, c), add(me(c) == o ? 0 : n, t)) \
  WRAP(Reduce##X, (IN, OUT, N n, T t, MPI_Op p, int o, C), (s, r, n, t, p, o, c), add(n, t)) \
  WRAP(Allreduce##X, (IN, OUT, N n, T t, MPI_Op p, C), (s, r, n, t, p, c), add(n, t)) \
  WRAP(Gatherv##X, (IN, N n, T t, OUT, const N *m, const D *e, T u, int o, C), \
       (s, n, t, r, m, e, u, o, c), EACH((me(c) == o) * ranks(c), o)) \
  WRAP(Scatterv##X, (IN, const N *n, const D *d, T t, OUT, N m, T u, int o, C), \
       (s, n, d, t, r, m, u, o, c), add(me(c) == o ? 0 : m, u)) \
  WRAP(Allgather##X, (IN, N n, T t, OUT, N m, T u, C), (s, n, t, r, m, u, c), \
       add((ranks(c) - 1.0) * m, u)) \
  WRAP(Allgatherv##X, (IN, N n, T t, OUT, const N *m, const D *e, T u, C), \
       (s, n, t, r, m, e, u, c), EACH(ranks(c), me(c))) \
  WRAP(Alltoall##X, (IN, N n, T t, OUT, N m, T u, C), (s, n, t, r, m, u, c), \
       add((ranks(c) - 1.0) * m, u)) \
  WRAP(Alltoallv##X, (IN, const N *n, const D *d, T t, OUT, const N *m, const D *e, T u, C), \
       (s, n, d, t, r, m, e, u, c), EACH(ranks(c), me(c))) \
  WRAP(Neighbor_alltoall##X, (IN, N n, T t, OUT, N m, T u, C), (s, n, t, r, m, u, c), \
       add((double)sources(c) * m, u)) \
  WRAP(Neighbor_alltoallv##X, \
       (IN, const N *n, const D *d, T t, OUT, const N *m, const D *e, T u, C), \
       (s, n, d, t, r, m, e, u, c), EACH(sources(c), -1)) \
  WRAP(Ineighbor_alltoallv##X, \
       (IN, const N *n, const D *d, T t, OUT, const N *m, const D *e, T u, C, Q), \
       (s, n, d, t, r, m, e, u, c, q), EACH(sources(c), -1))

ALL(, int, int)
ALL(_c, MPI_Count, MPI_Aint)

__attribute__((destructor)) static void report(void) {
  char path[4096];
  if (world_rank < 0 || !getenv("BYTES_FOLDER")) return;
  snprintf(path, sizeof path, "%s/%d.bytes", getenv("BYTES_FOLDER"), world_rank);
  FILE *file = fopen(path, "w");
  if (!file) return;
  fprintf(file, "%.0f\n", received);
  fclose(file);
}
