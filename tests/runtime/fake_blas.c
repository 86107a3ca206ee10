/* The thread counts of MKL and of OpenBLAS with OpenMP. The file's name says which it is. */
static int of_process = 2;
static _Thread_local int of_thread;

int omp_get_max_threads(void) { return of_thread ? of_thread : of_process; }
void omp_set_num_threads(int count) { of_thread = count; }
int openblas_get_parallel(void) { return 2; }
int openblas_get_num_threads(void) { return omp_get_max_threads(); }
void openblas_set_num_threads(int count) { of_thread = count; }

int MKL_Get_Max_Threads(void) { return omp_get_max_threads(); }
void MKL_Set_Num_Threads(int count) { of_process = count; }
int MKL_Set_Threading_Layer(int layer) { return 0; }
int MKL_Set_Num_Threads_Local(int count) {
    int before = of_thread;
    of_thread = count;
    return before;
}
