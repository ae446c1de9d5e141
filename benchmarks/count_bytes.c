/* Preloaded into each rank, this adds up the bytes that it hands to MPI to send, through MPI's
 * profiling interface, and leaves the sum in the folder $BYTES_FOLDER. */
#include <mpi.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

static double sent;

static void add(double count, MPI_Datatype type) {
  int size = 0;
  if (type != MPI_DATATYPE_NULL) PMPI_Type_size(type, &size);
  sent += count * size;
}

static int ranks(MPI_Comm comm) {
  int size;
  PMPI_Comm_size(comm, &size);
  return size;
}

static int neighbours(MPI_Comm comm) {
  int in, out, weighted;
  PMPI_Dist_graph_neighbors_count(comm, &in, &out, &weighted);
  return out;
}

static int is_root(int root, MPI_Comm comm) {
  int rank;
  PMPI_Comm_rank(comm, &rank);
  return rank == root;
}

#define IN const void *s
#define OUT void *r
#define T MPI_Datatype
#define C MPI_Comm c
#define Q MPI_Request *q
#define EACH(count) for (int i = 0; i < count; i++) add(n[i], t)
#define WRAP(name, parameters, arguments, tally) \
  int MPI_##name parameters { tally; return PMPI_##name arguments; }

/* Data for several ranks counts once for each. X is empty, or _c for the large-count calls. */
#define ALL(X, N, D) \
  WRAP(Send##X, (IN, N n, T t, int d, int g, C), (s, n, t, d, g, c), add(n, t)) \
  WRAP(Isend##X, (IN, N n, T t, int d, int g, C, Q), (s, n, t, d, g, c, q), add(n, t)) \
  WRAP(Issend##X, (IN, N n, T t, int d, int g, C, Q), (s, n, t, d, g, c, q), add(n, t)) \
  WRAP(Bcast##X, (OUT, N n, T t, int o, C), (r, n, t, o, c), \
       add(is_root(o, c) * (ranks(c) - 1.0) * n, t)) \
  WRAP(Reduce##X, (IN, OUT, N n, T t, MPI_Op p, int o, C), (s, r, n, t, p, o, c), add(n, t)) \
  WRAP(Allreduce##X, (IN, OUT, N n, T t, MPI_Op p, C), (s, r, n, t, p, c), add(2.0 * n, t)) \
  WRAP(Gather##X, (IN, N n, T t, OUT, N m, T u, int o, C), (s, n, t, r, m, u, o, c), add(n, t)) \
  WRAP(Gatherv##X, (IN, N n, T t, OUT, const N *m, const D *e, T u, int o, C), \
       (s, n, t, r, m, e, u, o, c), add(n, t)) \
  WRAP(Allgather##X, (IN, N n, T t, OUT, N m, T u, C), (s, n, t, r, m, u, c), \
       add((ranks(c) - 1.0) * n, t)) \
  WRAP(Allgatherv##X, (IN, N n, T t, OUT, const N *m, const D *e, T u, C), \
       (s, n, t, r, m, e, u, c), add((ranks(c) - 1.0) * n, t)) \
  WRAP(Alltoall##X, (IN, N n, T t, OUT, N m, T u, C), (s, n, t, r, m, u, c), \
       add((ranks(c) - 1.0) * n, t)) \
  WRAP(Alltoallv##X, (IN, const N *n, const D *d, T t, OUT, const N *m, const D *e, T u, C), \
       (s, n, d, t, r, m, e, u, c), EACH(ranks(c))) \
  WRAP(Neighbor_alltoall##X, (IN, N n, T t, OUT, N m, T u, C), (s, n, t, r, m, u, c), \
       add((double)neighbours(c) * n, t)) \
  WRAP(Neighbor_alltoallv##X, \
       (IN, const N *n, const D *d, T t, OUT, const N *m, const D *e, T u, C), \
       (s, n, d, t, r, m, e, u, c), EACH(neighbours(c))) \
  WRAP(Ineighbor_alltoallv##X, \
       (IN, const N *n, const D *d, T t, OUT, const N *m, const D *e, T u, C, Q), \
       (s, n, d, t, r, m, e, u, c, q), EACH(neighbours(c)))

ALL(, int, int)
ALL(_c, MPI_Count, MPI_Aint)

__attribute__((destructor)) static void report(void) {
  char path[4096];
  if (sent == 0 || !getenv("BYTES_FOLDER")) return;
  snprintf(path, sizeof path, "%s/%d.bytes", getenv("BYTES_FOLDER"), (int)getpid());
  FILE *file = fopen(path, "w");
  if (!file) return;
  fprintf(file, "%.0f\n", sent);
  fclose(file);
}
